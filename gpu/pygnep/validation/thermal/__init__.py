"""What the checks at a temperature share: conductivity, expansion, melting and diffusion."""
