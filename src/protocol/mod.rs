//! The routes that devices and relying parties use.

mod est;
mod ocsp;
mod public;
mod scep;

use crate::transport::Route;

pub fn routes() -> Vec<Route> {
    [public::routes(), ocsp::routes(), est::routes(), scep::routes()].concat()
}
