//! The block backend on a fake Xen, against Quod's frontend and against one that lies.

mod honest;
mod lies;
mod lifecycle;
mod persistent;
mod rig;
