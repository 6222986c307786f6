//! Why a support is what it is: formulas, responsibility and pictures.
