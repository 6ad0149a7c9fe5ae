"""A scalar graph as plain lists, which Python walks far faster than it walks SX nodes."""

import heapq

import casadi as ca

from sqpbackend.symbolic.building import watched

FLAT = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR),
    *(ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL),
}
_ROUND_OFF = 1e-12
ZERO, ONE = 0, 1  # the places of two constants that every tape has

Terms = list[tuple[int, float]]  # nodes and their weights in a sum


class Tape:
    """The nodes of an SX function with one scalar output and no calls, each after its operands."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs = function.sx_in()
        self.operations = [ca.OP_CONST, ca.OP_CONST]
        self.operands: list[tuple[int, ...]] = [(), ()]
        self.constants = {ZERO: 0.0, ONE: 1.0}
        self.slopes = [False, False]  # whether a node can have a slope in the first input
        self._leaves = {ZERO: ca.SX(0), ONE: ca.SX(1)}
        self._instructions, self._places = function.instructions_sx(), [0, 0]
        self.root = ZERO
        held: dict[int, int] = {}
        for place in watched(range(function.n_instructions())):
            operation, reads = function.instruction_id(place), function.instruction_input(place)
            if operation == ca.OP_OUTPUT:
                self.root = held[reads[0]]
                continue
            index, operands, has_slope = len(self.operations), (), False
            if operation == ca.OP_CONST:
                value = self.constants[index] = function.instruction_constant(place)
                self._leaves[index] = ca.SX(value)
                index = ZERO if value == 0 else index
            elif operation == ca.OP_INPUT:
                self._leaves[index], has_slope = self.inputs[reads[0]][reads[1]], reads[0] == 0
            else:
                operands = tuple(held[slot] for slot in reads)  # type: ignore[assignment]
                has_slope = self._has_slope(operation, operands)
            held[function.instruction_output(place)[0]] = index
            self.operations.append(operation)
            self.operands.append(operands)
            self.slopes.append(has_slope)
            self._places.append(place)

    def node(self, index: int) -> ca.SX:
        if index in self._leaves:
            return self._leaves[index]
        return self._instructions[self._places[index]]

    def users(self) -> dict[int, list[int]]:
        """For each node on which the root depends, those that read it."""
        users: dict[int, list[int]] = {self.root: []}
        for index in range(self.root, -1, -1):
            if index in users:
                for operand in self.operands[index]:
                    users.setdefault(operand, []).append(index)
        return users

    def ratio(self, first: Terms, second: Terms) -> float | None:
        """The constant of which the first sum is that multiple of the second, if there is one."""
        weights: dict[int, list[float]] = {}
        latest_first: list[int] = []

        def add(index: int, one: float, other: float) -> None:
            factor = self.constants.get(index, 1.0)
            index = ONE if index in self.constants else index
            if index not in weights:
                weights[index] = [0.0, 0.0]
                heapq.heappush(latest_first, -index)
            weights[index][0] += factor * one
            weights[index][1] += factor * other

        for index, weight in first:
            add(index, weight, 0.0)
        for index, weight in second:
            add(index, 0.0, weight)
        ratio = None
        while latest_first:
            index = -heapq.heappop(latest_first)
            one, other = weights.pop(index)
            if ratio is None and one and other:
                ratio = one / other
            if abs(one - (ratio or 0.0) * other) <= _ROUND_OFF * abs(one) and (ratio or not other):
                continue
            terms = self._as_sum(index)
            if terms is None:
                return None
            for operand, weight in terms:
                add(operand, weight * one, weight * other)
        return ratio

    def _as_sum(self, index: int) -> Terms | None:
        operation, operands = self.operations[index], self.operands[index]
        if operation in (ca.OP_ADD, ca.OP_SUB):
            return [(operands[0], 1.0), (operands[1], 1.0 if operation == ca.OP_ADD else -1.0)]
        if operation in (ca.OP_NEG, ca.OP_TWICE):
            return [(operands[0], -1.0 if operation == ca.OP_NEG else 2.0)]
        if operation == ca.OP_DIV and self.constants.get(operands[1]):
            return [(operands[0], 1 / self.constants[operands[1]])]
        if operation == ca.OP_MUL:
            for factor, other in operands, operands[::-1]:
                if factor in self.constants:
                    return [(other, self.constants[factor])]
        return None

    def _has_slope(self, operation: int, operands: tuple[int, ...]) -> bool:
        if operation in FLAT:
            return False
        first, last = self.slopes[operands[0]], self.slopes[operands[-1]]
        if operation == ca.OP_IF_ELSE_ZERO:
            return last
        return first or (last and operation != ca.OP_COPYSIGN)


def applied(operation: int, operands: list[ca.SX]) -> ca.SX:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
