"""The paper, as Keras models. Start with model.py, whose `train_step` is the update."""
