"""What `python -m floq_tf.benchmark` measures."""
