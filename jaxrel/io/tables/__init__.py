"""From roles to `Events` and `Lifetimes`."""
