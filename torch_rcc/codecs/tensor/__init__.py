"""``TensorCodec``, which writes one message for any input of a model."""
