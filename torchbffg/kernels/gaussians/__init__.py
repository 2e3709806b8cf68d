"""`LinearGaussian` and `Gaussian`, and the guided Gaussian step that every kernel on real states is made of."""
