"""What all the layers use: records of tensors, small linear algebra, and torch's modes."""
