"""Read an expression as sums of products."""

from ._syntax import Call, Node


def terms(node: Node, sign: int = 1) -> list[tuple[int, Node]]:
    """What is added (1) or taken away (-1)."""
    if isinstance(node, Call) and node.function == "neg":
        return terms(node.arguments[0], -sign)
    if isinstance(node, Call) and node.function in ("+", "-"):
        first, second = node.arguments
        return terms(first, sign) + terms(second, sign if node.function == "+" else -sign)
    return [(sign, node)]


def factors(node: Node, power: int = 1) -> list[tuple[int, Node]]:
    """What multiplies (1) or divides (-1), without a leading minus."""
    if isinstance(node, Call) and node.function == "neg":
        return factors(node.arguments[0], power)
    if isinstance(node, Call) and node.function in ("*", "/"):
        first, second = node.arguments
        return factors(first, power) + factors(second, power if node.function == "*" else -power)
    return [(power, node)]


def sign_of(product: Node) -> int:
    """The sign that `factors` leaves out."""
    if isinstance(product, Call) and product.function == "neg":
        return -sign_of(product.arguments[0])
    if isinstance(product, Call) and product.function in ("*", "/"):
        return sign_of(product.arguments[0]) * sign_of(product.arguments[1])
    return 1
