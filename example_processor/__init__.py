"""An H→μμ-like search on synthetic NanoAOD files, run from Python."""
