"""The commands, in the order of the help page, each with the module that holds it."""

MODULES = {
    "plan": "plan",
    "simulate": "simulate",
    "import": "import_",
    "extract": "extract",
    "inspect": "inspect",
    "reconstruct-q": "reconstruct_q",
    "reconstruct-rho": "reconstruct_rho",
    "reconstruct-gaussian": "reconstruct_gaussian",
    "moments": "moments",
    "merge": "merge",
    "plot": "plot",
    "export": "export",
}
