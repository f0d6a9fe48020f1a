"""From given arrays to the plain layout, without their noise, and with what they lack."""
