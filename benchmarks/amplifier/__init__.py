"""A common-emitter amplifier in ngspice: the yield of a real circuit."""
