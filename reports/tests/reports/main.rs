mod browser;
mod campaign;
mod check;
mod matrix;
mod samples;
