"""The flows by which fluid enters and leaves a site: meters, tanks and unmetered customers."""
