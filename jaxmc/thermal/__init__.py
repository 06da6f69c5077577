"""What all models on sites and bonds share: their parameters, their thermodynamics and the verdict on a run."""
