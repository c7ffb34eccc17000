"""Devices that speed up several methods."""
