"""From a Combine datacard with fine histograms to one with the bins that achieve the most."""
