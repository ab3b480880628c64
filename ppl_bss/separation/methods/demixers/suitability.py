"""A demixer runs only when the recipe asks for one."""

from ppl_bss.separation.method import Request


def claim(request: Request) -> int:
    return 3 * (request.recipe.demixer is not None)


def offer(request: Request) -> None:
    return None
