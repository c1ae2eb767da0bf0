<!--
  softsensor live as a Windows service, through the wrapper WinSW 2 (https://github.com/winsw/winsw).
  Put this file beside WinSW's program, name that softsensor-live.exe, adapt the paths, and run as administrator:
    softsensor-live.exe install
    softsensor-live.exe start
-->
<service>
  <id>softsensorlive</id>
  <name>softsensor live</name>
  <description>Runs soft sensors against the plant.</description>
  <executable>C:\softsensor\.venv\Scripts\python.exe</executable>
  <!-- Add the option to write once the estimates have earned it. -->
  <arguments>-m softsensor live run "%BASE%\live.toml"</arguments>
  <workingdirectory>%BASE%</workingdirectory>

  <!-- Secrets go here too, as <env name="DCS_PASSWORD" value="..."/>. Then let only administrators and the
       service's account read this file. -->
  <env name="OMP_NUM_THREADS" value="1"/>
  <env name="PYTHONUTF8" value="1"/>

  <!-- This account must be able to change the folder, which holds the state and the certificates. -->
  <serviceaccount>
    <domain>NT AUTHORITY</domain>
    <user>LocalService</user>
  </serviceaccount>

  <!-- WinSW stops the service with Ctrl-C, and waits this long for it to write Bad and store its state. -->
  <stoptimeout>45 sec</stoptimeout>
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <onfailure action="restart" delay="5 sec"/>
  <logmode>rotate</logmode>
</service>
