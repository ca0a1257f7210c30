import jax

# float32 is tested by passing float32 inputs, or inside `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)
