"""An import rule for `make lint`. It finds the private modules itself, so a new one needs no entry."""

from importlinter import Contract, ContractCheck, output


class PrivateModules(Contract):
    """A module whose name starts with an underscore serves its own package, and those inside that.

    `_compat` may import any, since it rebuilds their objects from old pickles.
    """

    def check(self, graph, verbose):
        broken = [
            f"{importer} -> {module}"
            for module in graph.modules
            if module.startswith("tada_torch.") and "._" in module
            for importer in graph.find_modules_that_directly_import(module)
            if not f"{importer}.".startswith((module[: module.rindex("._") + 1], "tada_torch._compat."))
        ]
        return ContractCheck(kept=not broken, metadata={"imports": sorted(broken)})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(line)


class NoCircles(Contract):
    """No module imports itself through others, not even inside a function."""

    def check(self, graph, verbose):
        broken = [
            module
            for module in graph.modules
            if graph.find_upstream_modules(module) & graph.find_modules_that_directly_import(module)
        ]
        return ContractCheck(kept=not broken, metadata={"imports": sorted(broken)})

    render_broken_contract = PrivateModules.render_broken_contract
