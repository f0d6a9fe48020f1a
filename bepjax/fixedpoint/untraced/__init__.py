"""The methods for a map that JAX cannot trace. All that is known of its Jacobian comes from its values."""
