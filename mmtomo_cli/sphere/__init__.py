"""The sphere of settings: coordinates, designs, weights and coverage."""
