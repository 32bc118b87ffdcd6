//! The Xen core against the fake host.

mod bus;
mod events;
mod grants;
mod headers;
mod ring;
mod store;
mod vchan;
