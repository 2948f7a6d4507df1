"""How often things happen to a site, before any reading is seen. All rates are per site-year."""

# Trunk mains burst about 0.1 times per kilometre-year, and a site has some 20 km of them.
LEAKS_PER_YEAR = 2.0
