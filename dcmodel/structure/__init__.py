"""The numerical model, and its split into smooth, prox-simple and concave parts."""
