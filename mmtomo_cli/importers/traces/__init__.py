"""From a segment's samples to one quadrature: temporal modes and pulse trains."""
