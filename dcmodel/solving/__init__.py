"""The loop that runs a method, the certificate, and the search for better minima."""
