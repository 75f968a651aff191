"""A function of the time and of vectors, such as the outputs, at many nodes and times."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import smaller, where
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Workspace
from pnup_ppl.solvers.native_loop.cache import kernel_for
from pnup_ppl.solvers.native_loop.functions import Functions, OfOde
from pnup_ppl.solvers.native_loop.jacobians import Differentiable, differentiate
from pnup_ppl.solvers.native_loop.lanes import whole
from pnup_ppl.system.ode import Ode


class AtNodes:
    """Evaluates function(ode, t, *vectors, inputs), where each vector is as long as the state."""

    def __init__(
        self, function: OfOde, ode: Ode, num_vectors: int, *, jacobian: bool = False
    ) -> None:
        """With `jacobian`, it gives the entries of `pattern` in the Jacobian of the outputs."""
        self._kernel, self._leaves = kernel_for(_Kernel, ode, function, num_vectors, jacobian)
        self.pattern = self._kernel.pattern

    def __call__(
        self,
        inputs: Float[np.ndarray, "n m"],
        ts: Float[np.ndarray, "#n T"],
        *vectors: Float[np.ndarray, "n T d"],
        out: Float[np.ndarray, "n T k"] | None = None,
    ) -> Float[np.ndarray, "n T k"]:
        kernel, shape = self._kernel, (len(inputs), ts.shape[1])
        results = np.empty((*shape, len(kernel.function.results))) if out is None else out
        tables = {f"vector {i}": vector for i, vector in enumerate(vectors)}
        tables |= {"shape": np.array(shape), "inputs": inputs, "ts": ts, "results": results}
        workspace = Workspace(kernel.code, len(inputs))
        workspace.give(tables | kernel.functions.given(self._leaves))
        workspace.run(kernel.machine_code)
        return results


class _Kernel:
    def __init__(self, ode: Ode, function: OfOde, num_vectors: int, jacobian: bool) -> None:
        self.code = Code()
        self.functions = functions = Functions(self.code, ode)
        self._vectors = [functions.argument(ode.size) for _ in range(num_vectors)]
        make = functions.of_method if function is Ode.outputs else functions.of
        self.function = make(function, functions.t, *self._vectors)
        self.pattern = np.zeros((0, 0), bool)
        if jacobian:
            assert ode.output_program is not None
            outputs = Differentiable(
                self.function, function, [functions.t, *self._vectors], ode.output_program
            )
            self.pattern, self.function = differentiate(functions, outputs, functions.invariants)
        self.machine_code = compile_text(self.code.module(self._main))

    def _main(self) -> None:
        code, functions, results = self.code, self.functions, self.function.results
        shape, inputs, ts = map(code.buffer, ("shape", "inputs", "ts"))
        count, num_times = whole(shape.shared(0)), whole(shape.shared(1))
        lane, num_lanes = code.lanes()
        node = code.local(lane)
        with code.loop(lambda: node.value < count):
            own = smaller(node.value, count - 1)
            for i in code.range(len(functions.inputs)):
                functions.inputs[i] = inputs[own * len(functions.inputs) + code.spread(i)]
            code.call(functions.invariants.prepare)
            first_time = where(code.spread(ts.length) > num_times, own * num_times, 0)
            for time in code.range(shape.index(1, below=2**62)):
                row = own * num_times + code.spread(time)
                if self.function.read_of(functions.t):
                    functions.t[0] = ts[first_time + code.spread(time)]
                for number, vector in enumerate(self._vectors):
                    table = code.buffer(f"vector {number}")
                    for i in code.each(self.function.read_of(vector), len(vector)):
                        vector[i] = table[row * len(vector) + code.spread(i)]
                self.function()
                for i in code.range(len(results)):
                    code.buffer("results")[row * len(results) + code.spread(i)] = results[i]
            node.value += num_lanes
