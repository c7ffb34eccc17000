"""A model's split into smooth, prox-simple and concave parts, with its tags and scales."""
