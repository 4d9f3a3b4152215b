site_name: thickbrick_coffea
# So that the site also works when it is opened from disk.
use_directory_urls: false
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, absolute_links: warn, anchors: warn}
# The theme's own highlighting would load a script from the network.
theme: {name: readthedocs, highlightjs: false}
extra_css: [tables.css]
markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false}
nav:
  - index.md
  - Tutorials: [first-analysis.md, whole-search.md, datacards.md]
  - How to:
      - filesets.md
      - fit-model.md
      - bins-and-backgrounds.md
      - several-signals.md
      - features.md
      - parameters.md
      - choosing.md
      - review.md
      - existing-processor.md
      - versions.md
      - clusters.md
      - command-line.md
      - exports.md
  - The method: [method.md, measurements.md, performance.md, paper.md]
  - Reference: [reference.md, glossary.md, file-formats.md]
