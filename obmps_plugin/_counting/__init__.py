"""What detectors see: Experiment, Distribution and the imperfections."""
