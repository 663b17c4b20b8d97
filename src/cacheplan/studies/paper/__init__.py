"""The paper's experiments, with the default engine added to each."""
