//! The configuration file, its expressions and its diagnostics.
