"""The Python interface. `lqs_scale` itself offers the public names."""
