"""The firmware's source, as small as it can be made without changing what it does."""

import ast
from importlib import resources

# It fails on an interpreter that cannot compile to machine code. Every pyboard's can.
NATIVE_TRIAL = "import micropython\n@micropython.viper\ndef trial(): pass"


def firmware_source(native: bool = True) -> str:
    source = resources.files("rigstream_firmware").joinpath("board.py").read_text("utf-8")
    return lean(source, native)


def lean(source: str, native: bool = True) -> str:
    """Without comments, docstrings and types, which cost RAM or are new to MicroPython."""
    text = ast.unparse(ast.fix_missing_locations(_Stripper(native).visit(ast.parse(source))))
    lines = (line for line in text.splitlines() if line)
    return "".join(" " * ((len(n) - len(n.lstrip())) // 4) + n.lstrip() + "\n" for n in lines)


class _Stripper(ast.NodeTransformer):
    def __init__(self, native: bool) -> None:
        self._native = native

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        return ast.Pass() if isinstance(node.value, ast.Constant) else node

    def visit_If(self, node: ast.If) -> ast.AST:
        for_types = isinstance(node.test, ast.Name) and node.test.id == "TYPE_CHECKING"
        return ast.Pass() if for_types else self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        decorators = {ast.unparse(each): each for each in node.decorator_list}
        if not self._native:
            node.decorator_list = [
                d for name, d in decorators.items() if "micropython." not in name
            ]
        elif "micropython.viper" in decorators:  # its annotations decide the machine's types
            node.body = [self.visit(each) for each in node.body]
            return node
        node.returns = None
        return self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return ast.Assign([node.target], node.value) if node.value else ast.Pass()
