"""The one rule of Numba's that the interpreter cannot follow is needed by no kernel."""

import inspect

import pytest
from numba import types
from numba.core import ir, typed_passes

from stream_adjust import precompile
from stream_adjust.linalg import machine_code


def widened(function, typemap):
    """The variables that are float64 only because another path through the code makes them so."""
    for block in function.blocks.values():
        for own in block.find_insts(ir.Assign):
            joins = isinstance(own.value, ir.Expr) and own.value.op == "phi"
            paths = own.value.incoming_values if joins else [own.value]
            kinds = {typemap.get(path.name) for path in paths if isinstance(path, ir.Var)}
            if types.float32 in kinds and typemap[own.target.name] == types.float64:
                line = own.loc.get_lines()[own.loc.line - 1]
                if not (own.target.name.startswith("$") and "else 0.0" in line):  # It knows these.
                    yield f"{own.loc.filename}:{own.loc.line}: {own.target.name}"


@pytest.mark.slow
def test_no_variable_is_a_float32_on_one_path_and_a_float64_on_another(monkeypatch):
    infer, found = typed_passes.type_inference_stage, []

    def watched(typing, target, function, *rest, **options):
        inferred = infer(typing, target, function, *rest, **options)
        if "stream_adjust" in function.loc.filename:
            found.extend(widened(function, inferred.typemap))
        return inferred

    monkeypatch.setattr(typed_passes, "type_inference_stage", watched)
    machine_code._callee.cache_clear()
    for kernel, signature in dict(precompile.listed()).items():
        if "float32" in f"{signature}{inspect.getsource(kernel)}":
            machine_code.build(kernel.entry, signature)
    assert found == []
