"""The step classes. They know the protocol that `pm.sample` expects of a sampler."""
