"""How well one subject is mapped: power, false voxels, designs and corrections."""
