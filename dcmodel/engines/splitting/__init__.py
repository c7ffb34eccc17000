"""The splitting engine: ADMM with a kept factor on terms of affine maps, finished by Newton."""
