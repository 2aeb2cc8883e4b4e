"""What any detector does. Nothing here imports synthesis, so it can judge every method."""
