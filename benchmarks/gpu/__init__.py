"""`make gpu`: is comjax right on the default device, and how fast is it there?"""
