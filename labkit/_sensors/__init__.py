"""From raw sensor samples to measurements. The recorder and the file reader both use it."""
