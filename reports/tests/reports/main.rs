mod check;
mod samples;
