"""How well a site's leaks can be found, by simulation."""
