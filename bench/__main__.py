from . import machine

if __name__ == "__main__":
    machine.pin()  # NumPy and JAX size their thread pools when they are imported.

    from .compare import main

    main()
