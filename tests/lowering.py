"""What can be checked of a program for a GPU or TPU without having one."""

import re

import equinox as eqx
import jax


def lower_for(platform, fn, *args):
    """The StableHLO text of `fn(*args)`. Leaves that are not arrays are static, in arguments and result alike."""
    leaves, structure = jax.tree.flatten(args)

    def flat(*arrays):
        supply = iter(arrays)
        result = fn(*structure.unflatten([next(supply) if eqx.is_array(leaf) else leaf for leaf in leaves]))
        return [leaf for leaf in jax.tree.leaves(result) if eqx.is_array(leaf)]

    return jax.export.export(jax.jit(flat), platforms=[platform])(*filter(eqx.is_array, leaves)).mlir_module()


def check_accelerator_lowering(fn, *args, float32=True):
    """Assert no host callbacks, HIGHEST in every product and, if `float32`, no float64. Returns each platform's text.

    The target inside `fn` must have no matrix products of its own, or ask for HIGHEST too.
    """
    texts = {}
    for platform in ("cuda", "tpu"):
        texts[platform] = text = lower_for(platform, fn, *args)
        lines = [line.strip() for line in text.splitlines() if not line.startswith("#loc")]
        callbacks = [line for line in lines if re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", line)]
        assert not callbacks, f"host callbacks on {platform}: {callbacks[:3]}"
        products = [line for line in lines if re.search(r"stablehlo\.(dot|convolution)", line)]
        coarse = [line for line in products if line.count("HIGHEST") < 2]
        assert not coarse, f"products at reduced precision on {platform}: {coarse[:3]}"
        doubles = [line for line in lines if _uses_float64(line)]
        assert not (float32 and doubles), (
            f"{len(doubles)} lines with float64 on {platform}: {[line[:200] for line in doubles[:5]]}"
        )
    return texts


def _uses_float64(line):
    """With x64 on, JAX passes a Python number to `jnp.where` and the like as a float64 scalar, and rounds it there."""
    only_passed_on = re.search(
        r"stablehlo\.(constant|while|return)|\bcall @|func\.func|convert .*\(tensor<f64>\) ->", line
    )
    return "xf64>" in line or ("<f64>" in line and not (jax.config.jax_enable_x64 and only_passed_on))


def widest_product(text):
    """The longest axis of any operand of a matrix product, which is the size of a tile."""
    operands = re.findall(r"stablehlo\.dot_general.*? : \((.*?)\) ->", text)
    return max(int(size) for shapes in operands for size in re.findall(r"(\d+)x", shapes))
