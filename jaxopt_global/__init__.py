from jaxopt_global.enclosure.enclose import enclose
__version__ = "0.1.0"
