"""Checks that no module of the daemon imports itself by way of others."""

import graphlib

import grimp


def packages_of(module):
    parts = module.split(".")
    return {".".join(parts[:length]) for length in range(1, len(parts))}


def test_no_modules_import_each_other_in_a_circle():
    """Imports in functions and for the type checker count too, and so do the packages that an import runs first."""
    graph = grimp.build_graph("sketchd", cache_dir=None)
    imports = {}
    for module in graph.modules:
        named = graph.find_modules_directly_imported_by(module)
        entered = {package for other in named for package in packages_of(other)} - packages_of(module) - {module}
        imports[module] = named | entered

    in_order = list(graphlib.TopologicalSorter(imports).static_order())  # raises CycleError, which names the circle

    assert in_order.index("sketchd.config.model.stream") < in_order.index("sketchd.config.compile.plan")
