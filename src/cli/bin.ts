#!/usr/bin/env node
import { main } from './main.js';
import { exit } from './process.js';

void main(process.argv.slice(2)).then(exit);
