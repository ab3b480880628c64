"""The records that every stage shares: arguments, settings, random streams, particles and estimates."""
