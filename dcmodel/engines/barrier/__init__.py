"""The barrier engine: Newton steps on a smooth form of the model."""
