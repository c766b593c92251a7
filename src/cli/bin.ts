#!/usr/bin/env node
import { main } from './main.js';
import { exit, ignoreClosedOutput } from './process.js';

ignoreClosedOutput();
void main(process.argv.slice(2)).then(exit);
