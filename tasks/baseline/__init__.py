"""What a site looks like without a leak."""
