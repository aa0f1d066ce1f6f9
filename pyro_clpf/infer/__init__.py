"""Work on a model: training, scoring, filtering and prediction."""
