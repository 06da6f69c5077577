"""Stand-ins for a JAX that has renamed a primitive or a parameter, or has gained a primitive."""

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._core.jaxprs import primitives


def new_primitive(name, function, **parameters):
    """`function` of one array, as a primitive with these parameters that shows nothing of what it does."""
    primitive = core.Primitive(name)

    def abstract(x, **_):
        output = jax.eval_shape(function, x)
        return jax.core.ShapedArray(output.shape, output.dtype)

    def derivative(primals, tangents, **_):
        return jax.jvp(function, tuple(primals), tuple(tangents))

    primitive.def_impl(lambda x, **_: function(x))
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, **_: function(x), multiple_results=False))
    ad.primitive_jvps[primitive] = derivative
    batching.primitive_batchers[primitive] = lambda arrays, mapped, **_: (jax.vmap(function, mapped[0])(*arrays), 0)
    return lambda x: primitive.bind(x, **parameters)


def rename_every_primitive(monkeypatch):
    """No primitive has the name under which it is listed."""
    for table in "PARAMETERS", "CALLS":
        monkeypatch.setattr(primitives, table, {})
    monkeypatch.setattr(primitives, "KNOWN", set())
