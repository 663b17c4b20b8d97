"""The candidate cells of each request."""
