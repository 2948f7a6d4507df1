"""The statistical model of a site, shared by calibration, detection and localization."""
