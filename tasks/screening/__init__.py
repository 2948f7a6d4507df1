"""Find faulty readings before detection: dead sensors, clock offsets and censored readings."""
